"""Builds the contenders, runs them in turns, and compares their figures with the targets."""
