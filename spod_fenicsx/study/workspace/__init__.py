"""Where a study works: its run folder, the keys of stored results, and its ranks."""
