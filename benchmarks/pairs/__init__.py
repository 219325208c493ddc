"""How often the verdict on pairs is right, judged by labels or landmarks."""
