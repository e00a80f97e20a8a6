"""One table of results, and all that is computed from it. Nothing here changes a solve."""
