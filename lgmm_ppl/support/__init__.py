"""What every layer uses and no statistics depends on: compilation, threads, executors, files, display, limits."""
