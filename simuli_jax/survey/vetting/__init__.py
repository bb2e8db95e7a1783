"""Holds each input against physics and against the others.

What cannot be true is put right or left out, and named. What is only unlikely draws a warning.
"""
