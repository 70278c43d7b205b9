"""What is simulated: the case schema, series readers, uncertainty and the bundled cases."""
