"""The wires: topology, linear constraints, true power flow and feeder readers."""
