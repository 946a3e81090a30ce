"""The chapters of a briefing. Each has its sections of the page, its sheets and its files."""
