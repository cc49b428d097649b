"""The records that fits return. They label what the core computes, and hand it to the display."""
