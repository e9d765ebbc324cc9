# docker build -t streamhhj .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" streamhhj demo

FROM dolfinx/dolfinx:v0.11.0 AS installed
# The image's pip is that of /dolfinx-env, and its real-valued DOLFINx is the default.
# Its search paths end in a colon, which would load modules and libraries from the user's folder.
ENV PYTHONPATH=/usr/local/dolfinx-real/lib/python3.12/dist-packages:/usr/local/lib \
    LD_LIBRARY_PATH=/usr/local/dolfinx-real/lib
WORKDIR /opt/streamhhj
COPY pyproject.toml README.md LICENSE ./
COPY streamhhj streamhhj
RUN pip install --no-cache-dir . && rm -rf build streamhhj.egg-info \
    && python3 -c "import dolfinx, petsc4py" \
    && install -d -o 1000 -g 1000 /data /home/streamhhj
ENV HOME=/home/streamhhj

# docker build --target test -t streamhhj-test . && docker run --rm --shm-size 1g streamhhj-test
FROM installed AS test
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[test]" && rm -rf /opt/streamhhj/* /home/streamhhj/.cache \
    && chown 1000:1000 /opt/streamhhj
COPY --chown=1000:1000 . .
# Without the sources, the tests can only import the installed package.
RUN rm -r streamhhj
USER 1000:1000
ENTRYPOINT ["python3", "-m", "pytest"]

FROM installed AS streamhhj
LABEL org.opencontainers.image.title="streamhhj" \
      org.opencontainers.image.description="Exactly divergence-free incompressible flow on FEniCSx"
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["streamhhj"]
CMD ["--help"]
