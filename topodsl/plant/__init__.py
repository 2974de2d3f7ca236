"""Agents, models, links, the state table and sets of plants."""
