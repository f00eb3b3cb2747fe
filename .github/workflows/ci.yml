# This workflow passes actionlint, but has never run on GitHub.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # The runner's own system is Ubuntu, and the tests use Debian's packages and its arm64 kernels.
    # Some attach loop devices and mount them, which needs the privilege. The runner's /dev is
    # shared so that devices and partitions that the kernel adds later appear in the container.
    container:
      image: debian:12
      options: --privileged --init
      volumes:
        - /dev:/dev
    steps:
      - name: Install what the image lacks, and ./x takes for granted
        run: |
          apt-get -q update
          apt-get -qy --no-install-recommends install ca-certificates git
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Run every lint and every test
        run: .ci/run
