"""Bytes on disk, written whole and recognised again."""
