"""Sends numbered frames at rising gains, receives them, and judges the link against theory."""
