"""Simulate null errors on a fixed design, and count how often tests reject."""
