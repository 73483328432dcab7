"""Responses that are seen only between limits."""
