"""What a run gives back: a summary, tables, a map, a report, and the comparison of a sweep."""
