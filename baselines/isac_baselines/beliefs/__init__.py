"""Hidden links: what the outcomes say of a link's state, and the tables that plan with it."""
