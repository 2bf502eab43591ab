"""Line shapes and other ready-made models, which combine and fit with no start."""
