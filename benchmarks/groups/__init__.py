"""How often the verdict on a group is right, judged by labels."""
