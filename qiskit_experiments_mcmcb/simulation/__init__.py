"""A fast backend with known noise."""
