"""The parts of `jaxlsq.plot`."""
