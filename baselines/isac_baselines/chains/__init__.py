"""The linear algebra of one policy's Markov chain, on any table."""
