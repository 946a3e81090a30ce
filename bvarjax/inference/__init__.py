"""A model's four parts, and the Gibbs, exact and variational engines. It knows no files."""
