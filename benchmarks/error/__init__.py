"""How well the error in millimetres is estimated."""
