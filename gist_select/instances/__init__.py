"""Readers of public benchmark instances: TSPLIB, MDPLIB, LETOR, TREC and edge lists."""
