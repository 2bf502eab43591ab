"""Running many fits: in chunks, over devices, and from checkpoints."""
