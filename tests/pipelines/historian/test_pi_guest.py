"""How the client behaves towards a server that is down, guarded or shared with others."""

import base64
import os
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import pytest

from pipelines.deploy.processes import free_port
from pipelines.errors import BessError, InputError
from pipelines.historian.pi import Credentials
from pipelines.historian.pi.inspect import list_tags
from pipelines.historian.pi.login import NOTE
from pipelines.historian.pi.points import name_filter
from pipelines.network.proxies import loopback_exempted, proxy_for
from pipelines.sandbox.pi_server import Faults, serve_pi
from pipelines.scope import Scope
from pipelines.stages.ingest import ingest
from tests.pipelines.historian.pi_plant import CELLS, served_plant
from tests.pipelines.historian.sites import CURRENT, VOLTAGE

SMALL = replace(CELLS, days=(0, 1))
LARGE = replace(SMALL, modules_per_rack=4, cells_per_module=22, days=(0,), period_s=600)
GROUP = Scope(groups=(1,))


@pytest.fixture
def plant(tmp_path):
    with served_plant(tmp_path, SMALL) as served:
        yield served


@pytest.mark.parametrize(
    ("faults", "settings"),
    [
        (Faults(archive_down_after=16), {}),
        (Faults(archive_down_after=16, errors_in_streams=True), {}),
        (Faults(down_after=16), {}),
        (
            Faults(archive_down_after=16),
            {"concurrency": 32, "retries": 20, "retry_wait_s": 0, "max_items": 30_000},
        ),
        (Faults(archive_down_after=9), {}),
    ],
)
def test_an_outage_in_mid_run_opens_the_breaker(tmp_path, faults, settings):
    with served_plant(tmp_path, LARGE, faults=faults) as plant:
        with pytest.raises(BessError, match="historian is down, so this run stopped asking"):
            plant.pull(**settings)
        further = len(plant.server.requests) - (faults.down_after or faults.archive_down_after)
        assert further <= 60
        # The next group's task finds the note, and gives the server one try.
        before = len(plant.server.requests)
        with pytest.raises(BessError, match="historian is down"):
            plant.pull(GROUP)
        assert len(plant.server.requests) - before <= 3
        plant.server.faults = Faults()
        plant.pull(GROUP)
        assert not (plant.workdir.root / NOTE).exists()
        plant.assert_complete()


def test_many_bad_points_are_no_outage_and_cause_no_storm(tmp_path):
    with served_plant(tmp_path, LARGE, faults=Faults(broken_fails_call=True)) as plant:
        for point in plant.cells[:88]:
            point.broken = True
        # One request at a time, or the count would depend on which of them finish first.
        assert "No Read Access" in plant.pull(concurrency=1).warnings[0]
        assert plant.server.outcomes["500"] < 88
        assert any(name.endswith("R02") for name in plant.stored())
        for point in plant.cells:
            point.broken = False
        plant.pull()
        plant.assert_complete()


def test_a_failed_lookup_is_not_taken_for_absence(plant):
    plant.server.faults.lookup_errors = 1.0
    point = plant.server.archive.points.pop(VOLTAGE.casefold())
    (warning,) = plant.pull().warnings
    assert f"{VOLTAGE} could not be looked up" in warning
    plant.server.archive.points[VOLTAGE.casefold()] = point
    plant.pull()
    plant.assert_complete()


def test_the_servers_cache_is_refreshed_only_after_a_failure(plant):
    plant.through(0)
    plant.pull()
    assert plant.server.cache_refreshes == 0
    plant.through(1)
    plant.server.point(VOLTAGE).id = 999
    assert plant.pull().warnings == ()
    assert plant.server.cache_refreshes > 0


def test_the_tasks_of_many_groups_send_a_wrong_password_once(plant):
    for _ in range(12):
        with pytest.raises(InputError, match="refused the credentials"):
            plant.pull(GROUP, credentials=Credentials("me", "wrong-secret"))
    assert plant.server.outcomes["401"] == 1
    assert "wrong-secret" not in (plant.workdir.root / NOTE).read_text()
    # The account is put right, and a run by hand tries the same password at once.
    plant.server.credentials = Credentials("me", "wrong-secret")
    assert plant.pull().changed
    assert not plant.pull(GROUP).changed


def test_a_new_password_is_tried_at_once(plant):
    with pytest.raises(InputError):
        plant.pull(GROUP, credentials=Credentials("me", "wrong"))
    assert plant.pull(GROUP).changed


def test_client_credentials_renew_a_token_that_ends_in_mid_run(plant):
    plant.server.faults.token_uses = 6
    plant.pull(auth="client_credentials", concurrency=1)
    assert len(plant.server.identity.issued) == plant.server.outcomes["401"] + 1 > 1
    plant.assert_complete()


def test_a_token_is_renewed_before_its_stated_end(plant):
    plant.server.faults = Faults(token_life_s=1, latency_s=0.1)
    plant.pull(auth="client_credentials", concurrency=1)
    assert len(plant.server.identity.issued) > 1


def test_a_wrong_client_secret_is_sent_once(plant):
    with pytest.raises(InputError, match=r"identity provider.*invalid_client") as raised:
        plant.pull(auth="client_credentials", credentials=Credentials("me", "wrong-secret"))
    assert plant.server.requests.count("token") == 1
    assert "wrong-secret" not in str(raised.value)


def test_an_expired_token_is_named_and_a_token_file_is_read_again(plant, tmp_path):
    claims = base64.urlsafe_b64encode(b'{"exp":1700000000}').decode().rstrip("=")
    with pytest.raises(InputError, match="token expired at 2023-11-14 22:13 UTC"):
        plant.pull(auth="bearer", credentials=Credentials(token=f"e30.{claims}.x"))
    file, server = tmp_path / "token", plant.server

    def accepts(header):
        file.write_text(token := "old" if len(server.requests) < 6 else "new")
        return header == f"Bearer {token}"

    server.accepts = accepts
    file.write_text("old\n")
    site = server.connected(plant.site, auth="bearer", token_file=file, concurrency=1)
    assert ingest(site, plant.workdir).changed == 2
    assert server.outcomes["401"] == 2


def test_kerberos_uses_the_keytab_outlasts_its_kdc_and_names_expiry(plant, tmp_path, monkeypatch):
    troubles = ["Cannot contact any KDC for realm 'PLANT'"] * 2

    def step():
        if troubles:
            raise RuntimeError(troubles.pop())
        return os.environ["KRB5_CLIENT_KTNAME"].encode()

    library = SimpleNamespace(client=lambda **_: SimpleNamespace(step=step))
    monkeypatch.setitem(sys.modules, "spnego", library)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    (keytab := tmp_path / "reader.keytab").touch()
    ticket = base64.b64encode(f"FILE:{keytab}".encode()).decode()
    plant.server.accepts = lambda header: header == f"Negotiate {ticket}"
    assert plant.pull(auth="kerberos", keytab=keytab).changed == 2
    troubles.append("Ticket expired")
    with pytest.raises(InputError, match=r"has expired.*historian\.keytab"):
        plant.pull(auth="kerberos")


def test_a_redirect_is_followed_within_the_origin_and_else_shown(plant):
    origin = plant.server.url.removesuffix("/piwebapi")
    plant.server.faults.redirect_to = f"{origin}/gateway/piwebapi"
    assert plant.pull().changed == 2
    plant.server.faults.redirect_to = f"{origin}/login"
    with pytest.raises(InputError, match=f"redirects to {origin}/login/dataservers. .*login page"):
        plant.pull()
    with serve_pi(SMALL) as other:
        plant.server.faults.redirect_to = other.url
        with pytest.raises(InputError, match=f"redirects to {other.url}"):
            plant.pull()
        assert not other.requests


class Relay(BaseHTTPRequestHandler):
    """A proxy that reaches the one server of its test."""

    def do_GET(self):
        assert self.path.startswith(self.server.target)
        self.server.passed += 1
        reply = httpx.get(self.path, headers=dict(self.headers), trust_env=False)
        self.send_response(reply.status_code)
        self.end_headers()
        self.wfile.write(reply.content)

    def log_message(self, *_):
        """Requests are counted."""


def test_a_proxy_is_used_if_named_and_is_named_if_it_fails(plant, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        relay.target, relay.passed = plant.server.url, 0
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        address = f"127.0.0.1:{relay.server_port}"
        monkeypatch.setenv("http_proxy", f"http://{address}")
        assert plant.pull().changed == 2
        assert relay.passed == 0
        plant.pull(proxy=f"http://{address}")
        assert relay.passed > 0
        relay.shutdown()
    with pytest.raises(BessError, match=rf"through the proxy {address} \(historian\.proxy\)"):
        plant.pull(proxy=f"http://{address}", retries=0)


def test_the_environments_proxy_heeds_address_ranges_and_hides_its_password(monkeypatch):
    # Only a choice is made here; nothing is sent.
    proxy = f"127.0.0.1:{free_port()}"
    variables = {"HTTPS_PROXY": f"http://me:secret@{proxy}", "NO_PROXY": "10.0.0.0/8, .plant.test"}
    monkeypatch.setattr(os, "environ", variables)
    for host in ("10.2.3.4", "pi.plant.test", "localhost"):
        assert proxy_for(f"https://{host}/piwebapi", None) is None
    assert proxy_for("https://pi.test", "none") is None
    assert str(proxy_for("https://otherplant.test", None)) == f"the proxy {proxy} (HTTPS_PROXY)"
    assert loopback_exempted(variables)["no_proxy"].endswith(".plant.test,localhost,127.0.0.1,::1")
    variables["ALL_PROXY"] = f"socks5://{proxy}"
    with pytest.raises(InputError, match=r"ALL_PROXY.*not an HTTP proxy"):
        proxy_for("http://pi.test", None)


def test_af_attributes_are_read_like_points(plant):
    def with_current(attribute):
        template = rf"\\AF\Plant\Rack {{group}}-{{rack}}|{attribute}"
        return plant.site.historian.tags.model_copy(update={"rack_current_a": template})

    for rack in (1, 2):
        point = plant.server.point(CURRENT.replace("R01", f"R0{rack}"))
        point.attribute = rf"\\AF\Plant\Rack 1-{rack}|Current"
    with pytest.raises(InputError, match="is in the AF databases") as raised:
        plant.pull(tags=with_current("Amps"))
    assert "nearest" not in str(raised.value)
    assert plant.pull(tags=with_current("Current")).warnings == ()
    plant.assert_complete()


@pytest.mark.parametrize(("part", "field"), [(".C0", "cell"), (".R0", "rack"), ("SBMS0", "group")])
def test_tags_that_count_from_zero_stop_the_pull(tmp_path, part, field):
    with served_plant(tmp_path, replace(SMALL, groups=2)) as plant:
        for point in plant.points:
            point.name = point.name.replace(f"{part}1", f"{part}0").replace(f"{part}2", f"{part}1")
        plant.server.archive.points = {point.name.casefold(): point for point in plant.points}
        with pytest.raises(InputError, match=f"numbers start at 0.*{field}-1"):
            plant.pull()
        assert plant.stored() == {}


def test_tags_are_listed_by_a_filter_that_fits_their_names(plant):
    site = plant.server.connected(plant.site)
    pattern = name_filter(point.name for point in plant.cells)
    assert pattern == "bess.sbms01.r*.m*.c*.v"
    assert len(list_tags(site, pattern, plant.server.credentials)) == 8
    assert name_filter(["Bank_A.9.V", "Bank_A.10b.V"]) == "bank_a.*"
    assert name_filter(["17.PV", "north"]) is None
