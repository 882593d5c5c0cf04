"""Files, tables, progress, threads and compilation: tools that know no physics."""
