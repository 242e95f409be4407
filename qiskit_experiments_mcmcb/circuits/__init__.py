"""From settings to twirled native circuits and their metadata."""
