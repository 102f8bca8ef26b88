"""Reinforce, curtail or pay the homes? The options over the stages of growth, priced."""
