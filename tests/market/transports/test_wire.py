import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from stackgrid.agents.messages import Answer
from stackgrid.arrays import Array
from stackgrid.market import wire

ANSWER = {"version": 1, "type": "answer", "round": 3, "sender": "home", "exchange": [1, 0.5], "own_cost": 2}


def test_an_answer_has_the_documented_form():
    assert wire.encode(Answer(3, "home", np.array([1, 0.5]), 2.0)) == ANSWER


def test_every_message_of_a_game_reads_back_exactly(here):
    for message in here.outcome.transcript:
        again = wire.loads(wire.dumps(message))
        assert type(again) is type(message)
        assert wire.encode(again) == wire.encode(message)
    assert np.array_equal(again.exchange, message.exchange)


def test_a_field_from_a_later_release_is_passed_over():
    assert wire.decode(ANSWER | {"weather": "fine"}).own_cost == 2.0


def test_a_class_may_be_renamed_and_gain_optional_fields_without_a_change_on_the_wire(monkeypatch):
    @dataclass(frozen=True, slots=True)
    class Renamed(Answer):
        heat: dict[str, Array] = field(default_factory=dict)
        products: tuple[str, ...] = ()
        peak: float = 0.0

    monkeypatch.setitem(wire.TYPES, "answer", Renamed)
    monkeypatch.setitem(wire.NAMES, Renamed, "answer")
    plain = wire.decode(ANSWER)
    assert wire.encode(plain) == ANSWER
    more = {"heat": {"hall": [1, 2]}, "products": ["heat"], "peak": 3}
    assert wire.encode(wire.decode(ANSWER | more)) == ANSWER | more


def test_the_transcripts_of_the_first_release_are_written_again_byte_for_byte():
    files = (Path(__file__).parents[2] / "release/stored").rglob("transcript.jsonl")
    lines = [line for file in files for line in file.read_text(encoding="utf-8").splitlines()[1:]]
    assert {json.loads(line)["type"] for line in lines} == set(wire.TYPES) - {"failure", "farewell"}
    assert [wire.dumps(wire.loads(line)) for line in lines] == lines


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"version": 2}, "speaks version 1"),
        ({"type": "pickle"}, "'pickle' is unknown"),
        ({"type": "notice"}, "'notice' is unknown"),  # the replay's
        ({"own_cost": None}, "no own_cost"),
        ({"own_cost": "2"}, "finite number"),
        ({"own_cost": 10**400}, "finite number"),
        ({"round": True}, "whole number"),
        ({"exchange": [1, float("nan")]}, "finite numbers"),
        ({"exchange": [[1], [2]]}, "finite numbers"),
        ({"dispatch": {"car": [1]}}, "dispatch.car"),
    ],
)
def test_a_malformed_message_is_refused_with_its_fault(change, fault):
    with pytest.raises(wire.Malformed, match=fault):
        wire.loads(json.dumps(ANSWER | change))


@pytest.mark.parametrize("text", [b"\x80\x04K\x01.", "", "[1]", "[" * 100_000], ids=len)
def test_what_is_no_json_object_is_refused(text):
    with pytest.raises(wire.Malformed, match="JSON"):
        wire.loads(text)
