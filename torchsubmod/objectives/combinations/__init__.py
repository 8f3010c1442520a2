"""Objectives made of other objectives. They keep their parts' fast paths."""
