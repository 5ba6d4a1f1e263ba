"""How learners see a scenario: as a batch, with memory, and source by source."""
