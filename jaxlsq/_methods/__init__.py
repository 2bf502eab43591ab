"""One file for each method. A method supplies its step and its damping rule."""
