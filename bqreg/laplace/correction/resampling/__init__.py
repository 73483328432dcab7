"""Pivotal resampling: perturb the score, and find the new minimum of the actual loss.

The sandwich is the first-order form of this. Parameters that are not resampled keep the sandwich's draws.
"""
