"""Dense and banded linear algebra, arranged for the platform."""
