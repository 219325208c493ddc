"""The overlap and time of regeval's registration methods."""
