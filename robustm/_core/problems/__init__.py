"""From a prepared design to an estimate, for rows in memory or in partitions."""
