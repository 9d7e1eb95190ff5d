"""Where a fit runs: on the host, compiled, in lanes, in chunks, or on a mesh."""
