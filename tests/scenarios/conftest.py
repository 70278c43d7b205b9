import pytest

from stackgrid import InputError, load_case

SHOP = """\
format = 1
horizon = { steps = 3 }

[leader]
name = "utility"
tariff = { min = 0.1, max = 0.3 }
devices.market = { type = "grid", price = [0.1, 0.2, 0.15], max_import = 50 }

[followers.shop]
devices.demand = { type = "load", power = 4 }
devices.battery = { type = "battery", max_energy = 10, initial_energy = 5, max_charge = 3, max_discharge = 3 }

[followers.home]
devices.demand = { type = "load", power = 1 }
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file into the working folder, which starts with shop.toml, and give its name."""
    monkeypatch.chdir(tmp_path)

    def save(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    save("shop.toml", SHOP)
    return save


@pytest.fixture
def refusal(write):
    """The message with which a case is refused."""

    def message(case="shop.toml", overrides=None):
        with pytest.raises(InputError) as refused:
            load_case(case, overrides)
        return str(refused.value)

    return message
