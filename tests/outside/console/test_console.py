"""What an operator does in the console."""

import re

from conftest import Daemon, Receiver, until
from playwright.sync_api import Locator, Page, expect

# Without blanks, which a device's name cannot have.
MARKUP = "<img/src='x'/onerror='alert(1)'><b>bold"


def rows(page: Page) -> Locator:
    return page.locator("tbody tr:visible")


def button(within: Page | Locator, name: str) -> Locator:
    return within.get_by_role("button", name=name, exact=True)


def bury(daemon: Daemon, receiver: Receiver, device: str, *cells: str) -> None:
    """Has the receiver refuse a report for each cell."""
    receiver.status = 400
    expected = daemon.dead_letters() + len(cells)
    daemon.report(device, *cells)
    until(lambda: daemon.dead_letters() == expected)


def test_a_stuck_subscription_is_found_and_its_dead_letter_replayed(
    page: Page, daemon: Daemon, receiver: Receiver
) -> None:
    daemon.subscribe("meters", "meter1@example.com", receiver.url)
    stuck = daemon.subscribe("fleet", "truck7@example.com", receiver.url)
    bury(daemon, receiver, "meter1@example.com", "of-another")
    bury(daemon, receiver, "truck7@example.com", "refused")
    daemon.subscribe("alarms", "door3@example.com", receiver.url)
    receiver.status = 503
    daemon.report("truck7@example.com", "held")

    expect(rows(page)).to_have_count(3)
    page.get_by_label("Failing").check()
    page.get_by_label("With backlog").check()
    expect(rows(page)).to_have_count(1)
    expect(rows(page)).to_contain_text("503")
    button(page, stuck).click()
    panel = page.get_by_role("dialog")
    expect(panel.locator(".alert")).to_contain_text("503")
    expect(panel).to_contain_text(re.compile(r"Next attempt\s*in \d+ min"))

    receiver.status = 204
    button(panel, "Retry now").click()
    assert receiver.next_cell() == "held"
    expect(panel.locator(".badge")).to_have_text("idle")

    button(panel, "Its dead letters").click()
    expect(rows(page)).to_have_text([re.compile(f"{stuck}.*400")])
    button(page, "Replay").click()
    expect(page.get_by_role("status")).to_have_text("Queued 1 dead letter again.")
    assert receiver.next_cell() == "refused"
    expect(rows(page)).to_have_count(0)
    assert daemon.dead_letters() == 1


def test_figures_and_plots_follow_the_traffic(
    page: Page, daemon: Daemon, receiver: Receiver
) -> None:
    expect(page.get_by_text("There are no subscriptions yet.")).to_be_visible()
    daemon.subscribe("fleet", "truck7@example.com", receiver.url)
    receiver.status = 503
    daemon.report("truck7@example.com", *map(str, range(30)))
    backlog = page.get_by_role("group", name="Backlog").locator("strong")
    expect(backlog).to_have_text("30")
    # The axis ends at 40, and a plot's top is at 0 and its bottom at 100.
    line = page.locator("[data-series=backlog]")
    expect(line).to_have_attribute("points", re.compile(r"100,25$"))
    above_the_bottom = re.compile(r",\d\d?(\.\d+)?( |$)")
    expect(page.locator("[data-series=accepted]")).to_have_attribute(
        "points", above_the_bottom
    )
    expect(page.locator("[data-series=delivered]")).not_to_have_attribute(
        "points", above_the_bottom
    )

    daemon.process.kill()
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")


def test_lists_are_paged_and_searched(
    page: Page, daemon: Daemon, receiver: Receiver
) -> None:
    for number in range(52):
        daemon.subscribe("fleet", f"truck{number}@example.com", receiver.url)
    expect(rows(page)).to_have_count(50)
    expect(button(page, "Next")).to_be_enabled()
    button(page, "Next").click()
    expect(rows(page)).to_contain_text(["truck50@", "truck51@"])
    expect(button(page, "Next")).to_be_disabled()
    page.get_by_role("searchbox", name="Search").fill("truck7@")
    expect(rows(page)).to_have_text([re.compile("truck7@")])
    page.get_by_label("API", exact=True).select_option("capif-events")
    expect(page.get_by_text("Nothing fits this filter.")).to_be_visible()


def test_a_purge_asks_first_and_keeps_to_the_filter(
    page: Page, daemon: Daemon, receiver: Receiver
) -> None:
    for owner in ("fleet", "meters"):
        daemon.subscribe(owner, f"{owner}@example.com", receiver.url)
        bury(daemon, receiver, f"{owner}@example.com", "a", "b")
    page.get_by_role("link", name="Dead letters").click()
    page.get_by_role("searchbox", name="Client").fill("fleet")
    page.once("dialog", lambda question: question.dismiss())
    button(page, "Purge all").click()
    expect(rows(page)).to_contain_text(["fleet", "fleet"])
    page.once("dialog", lambda question: question.accept())
    button(page, "Purge all").click()
    expect(page.get_by_role("status")).to_have_text("Purged 2 dead letters.")
    page.get_by_role("searchbox", name="Client").clear()
    expect(rows(page)).to_have_text([re.compile("meters")] * 2)


def test_markup_stays_text(page: Page, daemon: Daemon, receiver: Receiver) -> None:
    device = f"{MARKUP}@example.com"
    subscription = daemon.subscribe("fleet", device, receiver.url)
    bury(daemon, receiver, device, MARKUP)
    panel = page.get_by_role("dialog")
    expect(rows(page)).to_contain_text(MARKUP)
    button(page, subscription).click()
    expect(panel).to_contain_text(MARKUP)
    button(panel, "Its dead letters").click()
    page.get_by_role("button", name="Number").click()
    expect(panel.locator("pre")).to_contain_text(MARKUP)
    expect(page.locator("img[src=x]")).to_have_count(0)


def test_another_site_cannot_use_the_operators_login(
    page: Page, daemon: Daemon, receiver: Receiver
) -> None:
    daemon.subscribe("fleet", "truck7@example.com", receiver.url)
    bury(daemon, receiver, "truck7@example.com", "refused")
    receiver.status = 204
    page.goto(receiver.url)
    replay = f"{daemon.internal}/admin/v1/dead-letters/replay?all=true"
    page.set_content(
        f'<form method="post" action="{replay}"><button>Go</button></form>'
    )
    with page.expect_response(replay) as answer:
        button(page, "Go").click()
    assert answer.value.status == 403
    assert daemon.dead_letters() == 1
