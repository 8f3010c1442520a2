"""What a solver may ask of an objective beyond its values. docs/architecture.md lists the methods that give these."""
