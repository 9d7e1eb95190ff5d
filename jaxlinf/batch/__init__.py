"""Many fits: in chunks, streamed from the host, or across a mesh of devices."""
