"""Time and memory. These use public names, so that they can measure any version of regeval."""
