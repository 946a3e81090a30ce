"""Chunks, chains, devices, hosts, memory and checkpoints. It knows no statistics."""
