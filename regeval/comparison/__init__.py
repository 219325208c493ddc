"""The main job, for groups and pairs alike: from a request to a result and its report."""
