# NATS_SERVER=/path/to/nats-server picks the server. Without it, one is found or fetched.
with_nats = NATS_SERVER=$$(scripts/get-nats-server) && export NATS_SERVER &&
with_releases = RELEASE_1=$$(scripts/get-release 279e73f) && RELEASE_2=$$(scripts/get-release c8b337f) && \
	export RELEASE_1 RELEASE_2 &&
# The checks in scripts/sdk run the binary that the tests have built. PROFILE=release runs the release binary.
export PROFILE ?= debug
python_bin = .tools/venv/bin
python_env = .tools/venv/installed
dj_stripe_env = .tools/dj-stripe/installed
cloudevents_reader = .tools/cloudevents/cloudevent.mjs
sources = git ls-files --cached --others --exclude-standard

.PHONY: run test test-all test-oldest-nats test-upgrade test-deploy test-image bench soak lint
.PHONY: test-api test-sdk test-dj-stripe test-stripe test-console debug-binary release-binary

# A router, its own NATS, and a demo receiver that prints what is delivered to it.
run:
	@$(with_nats) DESTINATIONS_DIR=$${DESTINATIONS_DIR:-examples/demo.d} \
		cargo run --locked -- dev --demo-receiver 127.0.0.1:8082

# With cargo-nextest where it is installed, which is quicker.
test:
	$(with_nats) if cargo nextest --version >/dev/null 2>&1; then cargo nextest run --locked; \
		else cargo test --locked -- --test-threads 6; fi

# Also the tests that are ignored for what they need: nats-server 2.11, libfaketime, aiosmtpd, and all that
# test-upgrade and test-deploy need. RECORDED=FOLDER adds those of recorded purchases. Needs cargo-nextest.
test-all: debug-binary $(python_env)
	$(with_releases) $(with_nats) cargo nextest run --locked --profile all --run-ignored all \
		$(if $(RECORDED),,--filterset 'not test(::recorded_)')

# The tests that depend on the server's version, on the oldest that we support. Needs cargo-nextest.
test-oldest-nats:
	NATS_SERVER=$$(scripts/get-nats-server trixie) && export NATS_SERVER && \
		cargo nextest run --locked --profile oldest-nats

# Builds the released commits, and has this version take over what they stored.
test-upgrade: debug-binary
	$(with_releases) $(with_nats) cargo test --locked --test it -- --ignored upgrade::

# The files in deploy/. Needs systemd-analyze, caddy and kubectl.
test-deploy:
	NATS_SERVER=$$(scripts/get-nats-server sid) && export NATS_SERVER && \
		cargo test --locked --test it -- --ignored deployment::files:: deployment::kubernetes::

# Builds the Dockerfile's images and sends an event through each. Needs root, buildah and debootstrap.
test-image:
	$(with_nats) scripts/test-image

# The release binary beside the Go and Node baselines, and qhook. BENCH="compare --rounds 3" passes arguments.
bench:
	$(with_nats) scripts/bench $(BENCH)

# Many more runs of the simulation. Then a million events, or SOAK_EVENTS, through the release binary with faults,
# which fails unless memory stays flat.
soak:
	SIMULATION_RUNS=$${SIMULATION_RUNS:-200000} cargo test --locked --release --bin stripe-router -- --nocapture simulation
	$(with_nats) cargo test --locked --release --test it -- --ignored --nocapture faults::soak

# Needs shellcheck, Python 3.11, Go 1.21 and Node, or later ones.
lint: $(python_env)
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	$(sources) | xargs grep -Ils '^#!.*[/ ]\(ba\)\?sh$$' | xargs shellcheck
	$(python_bin)/ruff check --no-cache
	$(python_bin)/ruff format --no-cache --check $$($(sources) '*.py')
	$(python_bin)/mypy --strict --cache-dir .tools/mypy $$($(sources) '*.py' ':!tests')
	scripts/lint-baselines

# The accounts API against its OpenAPI description, with schemathesis.
test-api: $(PROFILE)-binary $(python_env)
	$(with_nats) $(python_bin)/python scripts/sdk/openapi.py

# The router against Stripe's and CloudEvents' own SDKs. Needs Node, curl and openssl.
# EVENTS=FOLDER also posts each event file in FOLDER.
test-sdk: $(PROFILE)-binary $(python_env) $(cloudevents_reader)
	$(with_nats) PYTHONPATH=examples $(python_bin)/python scripts/sdk/handlers.py
	$(with_nats) $(python_bin)/python scripts/sdk/thin.py
	$(with_nats) $(python_bin)/python scripts/sdk/event_types.py
	$(with_nats) $(python_bin)/python scripts/sdk/api.py
	$(with_nats) $(python_bin)/python scripts/sdk/tutorial.py
	$(with_nats) $(python_bin)/python scripts/sdk/platform_guide.py
	$(with_nats) $(python_bin)/python scripts/sdk/cloud_events.py $(cloudevents_reader)
	$(if $(EVENTS),$(with_nats) $(python_bin)/python scripts/sdk/real_events.py "$(EVENTS)")

# An unchanged dj-stripe on SQLite, with the router and without it, against a stand-in for Stripe's API.
test-dj-stripe: $(PROFILE)-binary $(python_env) $(dj_stripe_env)
	$(with_nats) $(python_bin)/python scripts/sdk/dj_stripe.py .tools/dj-stripe/bin/python

# The router against a real Stripe sandbox, whose secret key is STRIPE_TEST_KEY. It creates test objects there.
test-stripe: $(PROFILE)-binary $(python_env)
	$(with_nats) $(python_bin)/python scripts/sdk/sandbox.py

# The console in a headless browser, and the alerts and metrics. Needs chromium and promtool.
test-console: $(PROFILE)-binary $(python_env)
	promtool check rules deploy/alerts.yml
	promtool test rules deploy/alerts_test.yml
	$(with_nats) $(python_bin)/python scripts/sdk/console.py

# Not `cargo build`, which would build it and some dependencies again with other features.
debug-binary:
	cargo test --locked --no-run

release-binary:
	cargo build --locked --release

$(cloudevents_reader): scripts/sdk/cloudevent.mjs
	mkdir -p $(@D)
	npm install --no-audit --no-fund --no-package-lock --loglevel error --prefix $(@D) cloudevents@10.0.0
	cp $< $@

$(python_env): scripts/requirements.txt
	python3 -m venv .tools/venv
	$(python_bin)/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

# Apart from the other, since dj-stripe needs an older version of Stripe's SDK.
$(dj_stripe_env): scripts/requirements-dj-stripe.txt
	python3 -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@
