"""Reading and warping one case; and the reductions of a group and of a pair."""
