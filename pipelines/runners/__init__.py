"""Where a pipeline runs: in this process, on Flink, on Dataflow, or on another of Beam's runners."""
