"""Followers as programs of their own, behind an MQTT broker. See docs/protocol.md."""
