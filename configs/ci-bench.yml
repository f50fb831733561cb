# A GitHub Actions workflow that fails when latency or loss on a veth pair misses a limit, or is worse than in
# baseline.json. To set the baseline, commit the bench.json of a good run under that name.
name: latency
on: [push, pull_request]
jobs:
  bench:
    # A runner of your own, with `grainline` installed. Shared runners differ too much for a baseline.
    runs-on: self-hosted
    steps:
      - uses: actions/checkout@v4
      - name: Measure
        run: |
          if [ -f baseline.json ]; then compare="--baseline baseline.json"; fi
          sudo grainline bench --only timing --format 1080i50 --seconds 10 $compare \
            --limit 'packets_lost=0' --limit 'latency_us.p50<=100' --limit 'jitter_us.p99<=100' \
            --junit bench.xml --hdr bench.hlog --html bench.html --json >bench.json
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: bench
          path: bench.*
