"""Where followers and jobs run: in local processes, on a Dask cluster, or as programs behind an MQTT broker."""
