//! Renders a report as HTML. Only this file writes markup, and all of its input goes through [`escape`].

use axum::{
    http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS},
    response::{Html, IntoResponse, Response},
};

use crate::report::Block;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";

/// Returns a page that reloads itself. It ends with the text `lead` and then `links`, each an address and its text.
pub fn page(title: &str, blocks: &[Block], lead: &str, links: &[(String, String)]) -> Response {
    let title = escape(title);
    let style = include_str!("page.css");
    let body = String::from_iter(blocks.iter().map(render));
    let link = |(address, text): &(String, String)| {
        format!(" <a href=\"{}\">{}</a>", escape(address), escape(text))
    };
    let links = String::from_iter(links.iter().map(link));
    let lead = if links.is_empty() { String::new() } else { escape(lead) };
    let page = format!(
        "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n<meta http-equiv=refresh content=5>\n\
         <meta name=viewport content=\"width=device-width\">\n<title>{title}</title>\n\
         <style>\n{style}</style>\n<h1>{title}</h1>\n{body}<nav>{lead}{links}</nav>\n"
    );
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, Html(page)).into_response()
}

fn render(block: &Block) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells = cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
        format!("<tr>{}</tr>\n", String::from_iter(cells))
    };
    match block {
        Block::Heading(text) => format!("<h2>{}</h2>\n", escape(text)),
        Block::Line(text) => format!("<p>{}</p>\n", escape(text)),
        Block::Alarm(text) => format!("<p class=alarm>{}</p>\n", escape(text)),
        Block::Table(rows) if rows.len() > 1 => {
            format!("<table>\n{}</table>\n", String::from_iter(rows.iter().enumerate().map(row)))
        }
        Block::Table(_) | Block::Gap => String::new(),
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
