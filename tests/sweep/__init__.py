"""Tests import from this folder. As a package, no installed module of its name can hide it."""
