"""The page as a user meets it. Every wait is for a condition, with a generous bound."""

import time

PATIENCE = 240  # seconds; a first run also compiles the kernels
# The last of that name, since Bokeh forgets replaced charts only after a while.
_MODEL = "(name => [...Bokeh.documents[0]?.all_models ?? []].findLast(model => model.name == name))"


class Tab:
    def __init__(self, browser, url, width=1440, height=900):
        self.url, self.errors, self.requests = url, [], []
        self.page = page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(PATIENCE * 1000)
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self.requests.append(request.url))
        page.goto(url)

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline and not self.errors, self.errors
            self.page.wait_for_timeout(200)
        return result

    def sees(self, text):
        self.page.get_by_text(text).first.wait_for()

    def shows(self, text):
        return self.page.get_by_text(text).count() > 0

    def drawn(self, source, column):
        """The values behind a chart."""
        return self.page.evaluate(f"Array.from({_MODEL}('{source}')?.data.{column} ?? [])")

    def time_range(self):
        return self.page.evaluate(f"(range => [range.start, range.end])({_MODEL}('time'))")

    def rows(self):
        """The table's cells, from the top."""
        script = """rows => rows.sort((a, b) => a.getBoundingClientRect().top - b.getBoundingClientRect().top)
            .map(row => [...row.children].map(cell => cell.textContent))"""
        return self.page.locator(".slick-row").evaluate_all(script)

    def choose(self, row):
        """A slow click, during which the rows are drawn anew."""
        box = self.page.locator(".slick-viewport").first.bounding_box()
        self.page.mouse.click(box["x"] + 20, box["y"] + 14 + 28 * row, delay=1_200)

    def chart(self, number):
        return self.page.locator(".bk-Figure").nth(number).bounding_box()
