//! Retrieve and discovery (TS-0004, 7.3.3.6 and 7.3.3.14), in every shape that `rcn` asks for.

use std::collections::HashMap;
use std::ops::ControlFlow;

use serde_json::{Map, Value, json};

use super::transaction::Transaction;
use crate::api::onem2m::request::{Query, Reply, Request, Shape};
use crate::api::onem2m::resource::{Bounds, Kind, Operation, Resource};
use crate::api::onem2m::syntax::{Code, Error, Result, matches_pattern};

/// One page of a resource's descendants.
struct Page<'a> {
    /// Each before its own descendants.
    resources: Vec<&'a Resource>,
    /// The `ofst` of the next page, if there is more.
    next: Option<usize>,
}

impl Page<'_> {
    fn reply(&self, content: Value) -> Reply {
        let mut reply = Reply::new(Code::Ok, Some(content));
        if let Some(offset) = self.next {
            reply.mark_partial();
            reply.headers.push(("x-m2m-cto", offset.to_string()));
        }
        reply
    }
}

impl Transaction<'_> {
    pub fn retrieve(&self, resource: &Resource, request: &Request) -> Result<Reply> {
        self.require(request, Operation::Retrieve, resource)?;
        if self.is_hidden(resource) {
            return Err(Code::OperationNotAllowed.because("the container's disr forbids retrieval"));
        }
        self.require_conditions(resource, request)?;
        let query = &request.details.query;
        let mut attributes = resource.attributes();
        if resource.kind() == Kind::Base {
            attributes.insert("poa".into(), json!([request.details.point_of_access]));
        }
        let Some(shape) = query.shape.filter(|shape| shape.lists_children()) else {
            select(&mut attributes, resource.kind(), query)?;
            return Ok(Reply::new(Code::Ok, Some(resource.wrap(attributes))));
        };

        let in_full = matches!(shape, Shape::Children | Shape::AttributesAndChildren);
        let page = self.page(resource, request, Operation::Retrieve, in_full);
        match shape {
            Shape::References => {
                return Ok(page.reply(json!({"m2m:rrl": {"rrf": self.references(&page, query)}})));
            }
            Shape::AttributesAndReferences => {
                drop(attributes.insert("ch".into(), self.references(&page, query)))
            }
            Shape::Children => attributes = self.nest(resource, &page),
            _ => attributes.extend(self.nest(resource, &page)),
        }
        Ok(page.reply(resource.wrap(attributes)))
    }

    /// Needs no privilege on `start`, and finds what the originator may discover below it.
    pub fn discover(&self, start: &Resource, request: &Request) -> Reply {
        let query = &request.details.query;
        let page = self.page(start, request, Operation::Discover, false);
        if query.shape == Some(Shape::References) {
            return page.reply(json!({"m2m:rrl": {"rrf": self.references(&page, query)}}));
        }
        let addresses = page
            .resources
            .iter()
            .map(|found| self.address(found, query));
        page.reply(json!({"m2m:uril": addresses.collect::<Vec<_>>()}))
    }

    /// Filter criteria that select no children are a condition on the target itself.
    pub fn require_conditions(&self, resource: &Resource, request: &Request) -> Result<()> {
        let query = &request.details.query;
        match query.shape.is_some_and(Shape::lists_children) || fits(resource, query) {
            true => Ok(()),
            false => Err(Code::NotFound.because("the resource does not meet the filter criteria")),
        }
    }

    fn page(
        &self,
        start: &Resource,
        request: &Request,
        operation: Operation,
        in_full: bool,
    ) -> Page<'_> {
        let (query, options) = (&request.details.query, self.options());
        let limit = query.limit.unwrap_or(usize::MAX).min(options.max_results);
        let (mut resources, mut skip, mut size) = (Vec::new(), query.skip, 0);
        let ending = self
            .tree()
            .walk(start, query.levels.unwrap_or(usize::MAX), &mut |found| {
                if !self.may(request, operation, found)
                    || self.is_hidden(found)
                    || !fits(found, query)
                {
                    return ControlFlow::Continue(());
                }
                if skip > 0 {
                    skip -= 1;
                    return ControlFlow::Continue(());
                }
                if resources.len() == limit || size > options.max_result_size.bytes() {
                    return ControlFlow::Break(());
                }
                size += if in_full {
                    self.tree().length(&found.id)
                } else {
                    0
                };
                resources.push(&**found);
                ControlFlow::Continue(())
            });
        let next = ending.is_break().then(|| query.skip + resources.len() + 1);
        Page { resources, next }
    }

    fn address(&self, resource: &Resource, query: &Query) -> String {
        match query.unstructured {
            true => resource.id.to_string(),
            false => self.tree().path(resource),
        }
    }

    fn references(&self, page: &Page<'_>, query: &Query) -> Value {
        let reference = |found: &&Resource| json!({"nm": found.name, "typ": found.kind(), "val": self.address(found, query)});
        page.resources.iter().map(reference).collect()
    }

    /// The page as arrays under their wrappers, each resource inside its nearest listed ancestor.
    fn nest(&self, top: &Resource, page: &Page<'_>) -> Map<String, Value> {
        let mut below: HashMap<&str, Vec<&Resource>> = HashMap::from([(&*top.id, Vec::new())]);
        for resource in &page.resources {
            let holder = self
                .tree()
                .lineage(resource)
                .find(|step| below.contains_key(&*step.id));
            below
                .entry(&holder.unwrap_or(top).id)
                .or_default()
                .push(resource);
            below.insert(&resource.id, Vec::new());
        }
        nested(&top.id, &below)
    }
}

fn nested(holder: &str, below: &HashMap<&str, Vec<&Resource>>) -> Map<String, Value> {
    let mut arrays: HashMap<&str, Vec<Value>> = HashMap::new();
    for child in below.get(holder).into_iter().flatten() {
        let mut attributes = child.attributes();
        attributes.extend(nested(&child.id, below));
        arrays
            .entry(child.kind().wrapper())
            .or_default()
            .push(attributes.into());
    }
    arrays
        .into_iter()
        .map(|(wrapper, array)| (wrapper.to_owned(), array.into()))
        .collect()
}

/// Keeps the attributes that `atrl` lists.
fn select(attributes: &mut Map<String, Value>, kind: Kind, query: &Query) -> Result<()> {
    let (wanted, known) = (&query.attribute_list, kind.attribute_names());
    if let Some(name) = wanted.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(Error::invalid(
            "atrl",
            format_args!("{} has no attribute {name:?}", kind.wrapper()),
        ));
    }
    attributes.retain(|name, _| wanted.is_empty() || wanted.contains(name));
    Ok(())
}

fn fits(resource: &Resource, query: &Query) -> bool {
    let attributes = std::cell::LazyCell::new(|| resource.attributes());
    let by_attribute = query.attribute_patterns.iter().map(|(name, patterns)| {
        let value = attributes.get(name);
        value.is_some_and(|value| patterns.iter().any(|pattern| value_matches(pattern, value)))
    });
    query
        .conditions
        .hold(resource, Bounds::Inclusive, by_attribute)
}

fn value_matches(pattern: &str, value: &Value) -> bool {
    match value {
        Value::String(text) => matches_pattern(pattern, text),
        Value::Array(entries) => entries.iter().any(|entry| value_matches(pattern, entry)),
        other => matches_pattern(pattern, &other.to_string()),
    }
}
