name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheel:
    name: Lint and test the checkout, with the binary wheel
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: .ci/run

  installed:
    name: Test the installed package, and the lowest versions that it allows
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: scripts/check-install wheel git tests
      - run: scripts/check-lower-bounds

  docker:
    name: Build and test the image
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: docker build -t streamhhj .
      - name: Run the demo in a mounted folder, on one rank and on two
        run: |
          options=(--rm --shm-size 1g --user "$(id -u):$(id -g)" -v "$PWD:/data")
          docker run "${options[@]}" streamhhj doctor
          docker run "${options[@]}" streamhhj demo -o results/serial
          docker run "${options[@]}" --entrypoint mpirun streamhhj -n 2 streamhhj demo -o results/parallel
          test -s results/serial/flow.png
          test -s results/parallel/flow.png
      - name: Test the package that the image has installed
        run: |
          docker build --target test -t streamhhj-test .
          docker run --rm --shm-size 1g streamhhj-test
