"""Injection campaigns that measure, compare and tune detectors."""
