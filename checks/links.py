"""Checks that each link in the README and the docs leads to a file, and to a heading in it if it names one."""

import re
from pathlib import Path


def prose(page: Path) -> str:
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def is_broken(page: Path, link: str) -> bool:
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return not target.exists() or bool(anchor) and anchor not in anchors(target)


def main() -> None:
    pages = [Path("README.md"), *sorted(Path("docs").glob("*.md"))]
    links = [(page, link) for page in pages for link in re.findall(r"]\((?!https?:)([^)]+)\)", prose(page))]
    if broken := [f"{page}: the link to {link} leads nowhere." for page, link in links if is_broken(page, link)]:
        raise SystemExit("\n".join(broken))


if __name__ == "__main__":
    main()
