"""Notifications: what each destination has yet to be told, its wording, and its delivery."""
