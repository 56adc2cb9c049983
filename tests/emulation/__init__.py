"""Runs the product's GPU code on the host. It shows correctness, and says nothing about speed."""
